"""Arrhythmias of a series of beats: atrial fibrillation, and what long intervals hold."""
