"""The benchmarks and the paper's figures. Run each as `python -m experiments.NAME`."""
