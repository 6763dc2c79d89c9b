"""Tables of samples, and the exports of devices that write such tables."""
