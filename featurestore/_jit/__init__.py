"""All that touches Numba's internals or SIMD, behind `@kernel`."""
