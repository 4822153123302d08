"""The ready-made trainer behind `actc train`."""
