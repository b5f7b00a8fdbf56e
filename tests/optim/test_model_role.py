"""A network that trains alone needs no care: not in long runs, not far from its start, and not when pretrained."""

import copy

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

import torch_vrhalpern as vh


def trained(network, optimizer, loss, inputs, targets, steps):
    for rows in torch.randint(len(inputs), (steps, 64)):
        optimizer.zero_grad()
        loss(network(inputs[rows]), targets[rows]).backward()
        optimizer.step()
    if isinstance(optimizer, vh.VRHalpernSOAP):
        optimizer.eval()
    return network.requires_grad_(False)


def test_a_classifier_trained_far_past_its_fit_does_not_drift():
    inputs, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(inputs))
    inputs, labels = inputs[order].float() / 16, labels[order]

    def held_out_loss(build):
        torch.manual_seed(1)
        network = nn.Sequential(nn.Linear(64, 12), nn.Tanh(), nn.Linear(12, 10))
        trained(network, build(network.parameters()), cross_entropy, inputs[:1300], labels[:1300], 4000)
        return cross_entropy(network(inputs[1300:]), labels[1300:])

    ours = held_out_loss(lambda params: vh.VRHalpernSOAP(params, role="model"))
    assert ours < held_out_loss(lambda params: torch.optim.AdamW(params, 1e-2))
    assert ours < 0.7 * held_out_loss(lambda params: vh.VRHalpernSOAP(params, role="model", anchor_pull=0))


def test_the_pull_lets_weights_go_far_from_their_start():
    inputs, weights = torch.randn(500, 10), 5 * torch.randn(10, 1)
    targets, network = inputs @ weights + 10 + torch.randn(500, 1), nn.Linear(10, 1)
    optimizer = vh.VRHalpernSOAP(network.parameters(), role="model", betas=(0.9, 0.99))  # which gets there sooner
    trained(network, optimizer, mse_loss, inputs, targets, 1200)
    exact = torch.linalg.lstsq(torch.cat([inputs, torch.ones(500, 1)], 1), targets).solution[:, 0]
    torch.testing.assert_close(torch.cat([network.weight[0], network.bias]), exact, rtol=0, atol=0.2)


def test_pretrained_weights_are_recognised_and_move_less():
    start = nn.Linear(32, 32, bias=False)
    start.weight.data += torch.randn(32, 2) @ torch.randn(2, 32) / 8
    inputs, targets = torch.randn(2, 200, 32)

    def distance(pretrained):
        torch.manual_seed(0)
        network = copy.deepcopy(start)
        optimizer = vh.VRHalpernSOAP(network.parameters(), role="model", pretrained=pretrained)
        return (trained(network, optimizer, mse_loss, inputs, targets, 30).weight - start.weight).norm()

    assert distance(None) == distance(True) < distance(False) / 5
