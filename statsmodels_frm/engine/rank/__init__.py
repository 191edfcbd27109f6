"""The parts of the near-linear path; engine/interpolate.py is the way in."""
