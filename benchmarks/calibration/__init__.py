"""The true size of every test of every model: `python -m benchmarks.calibration`."""
