"""Marks that skip a test where the machine lacks something."""

import sys

import pytest

from actc_torch.training.datasets import DEBIAN_FASHION_MNIST
from experiments import namespaces

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
needs_namespaces = pytest.mark.skipif(not namespaces.available(), reason="needs root and iproute2")
needs_delays = pytest.mark.skipif(not namespaces.can_delay(), reason="needs root, iproute2 and vde")
needs_fashion_mnist = pytest.mark.skipif(
    not DEBIAN_FASHION_MNIST.is_dir(), reason="needs Debian's dataset-fashion-mnist"
)
