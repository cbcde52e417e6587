import pytest
import torch

import torchfof
from torchfof._classifier.architecture import Architecture
from torchfof._classifier.classifier import network_for


@pytest.fixture
def untrained():
    def make(**shape):
        network = network_for(Architecture(**{"width": 3, **shape})).eval()
        for parameter in network.vnet.parameters():
            parameter.data *= 2  # so that distant voxels matter
        return torchfof.Classifier(network, "m200b", {})

    return make


@pytest.fixture
def simulated(device):
    return lambda side: torchfof.simulate(torch.randn((side,) * 3).to(device), 1.0 * side, steps=4)
