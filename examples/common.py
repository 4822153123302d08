"""The data, the model and the closing report that the examples share."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import TensorDataset


def digits():
    """A training set, and the test images and labels."""
    x, y = (torch.from_numpy(array) for array in load_digits(return_X_y=True))
    x, held_out = x.float() / 16, torch.arange(len(y)) % 5 == 0
    return TensorDataset(x[~held_out], y[~held_out]), (x[held_out], y[held_out])


def mlp():
    return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))


@torch.no_grad()
def report(model, optimizer, test_loss):
    """Print the averaged model's test loss, and how far the agents are from that average."""
    model.eval()
    own = parameters_to_vector(model.parameters())
    with optimizer.averaged(model):
        loss, mean = test_loss().item(), parameters_to_vector(model.parameters())
    distances = optimizer.gather(((own - mean).norm() / mean.norm()).item())
    if optimizer.rank == 0:
        print(f"test loss {loss:.3f}, {len(distances)} agents within {max(distances.values()):.1e}")
