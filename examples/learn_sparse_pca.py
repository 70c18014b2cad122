"""Train a network through a sparse-PCA layer, so that two sparse components tell tumours apart.

Each of the 30 measurements of the breast cancer data passes through a learned curve. The layer
finds the two leading sparse components of their covariance, and the scores on those two are all
that the classifier sees. So the curves learn which measurements the components should use.
"""

import matplotlib.pyplot as plt
import torch
from _common import parse_arguments, save
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler
from tqdm import trange

import torch_ssn as ssn


class Network(torch.nn.Module):
    """A learned curve per measurement, two sparse principal components, and a linear head."""

    def __init__(self, features):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.full((features,), 0.5))
        self.bias = torch.nn.Parameter(torch.zeros(features))
        self.pca = ssn.nn.SparsePCA(lam=0.3, rank=2, warm_start=True)
        self.head = torch.nn.Linear(2, 1)

    def encode(self, samples):
        return 2 * torch.tanh(self.gain * samples + self.bias)

    def components(self, samples):
        """The loadings, (features, 2)."""
        return self.pca.solve(self.encode(samples).T.cov()).loadings

    def forward(self, samples, loadings):
        return self.head(self.encode(samples) @ loadings)[:, 0]


def load():
    data = load_breast_cancer()
    train, test, *labels = train_test_split(data.data, 1 - data.target, random_state=0)
    scaler = StandardScaler().fit(train)
    parts = (scaler.transform(train), scaler.transform(test), *labels)
    return data.feature_names, *(torch.tensor(part, dtype=torch.float32) for part in parts)


def plot(losses, names, loadings, scores, malignant):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.8))
    left.plot(losses)
    left.set(title="Training", xlabel="step", ylabel="cross-entropy")
    for offset, (label, values) in zip((-0.2, 0.2), loadings.items()):
        middle.barh(torch.arange(len(names)) + offset, values, height=0.4, label=label)
    middle.set_yticks(range(len(names)), names, fontsize=7)
    middle.set(title="The sparse components", xlabel="length of the loadings")
    middle.invert_yaxis()
    middle.legend()
    right.hist(
        [scores[malignant == 0], scores[malignant == 1]],
        bins=25,
        stacked=True,
        color=["C2", "C3"],
        label=["benign", "malignant"],
    )
    right.set(title="Held-out tumours", xlabel="log odds", ylabel="count")
    right.legend()
    return figure


def main():
    arguments = parse_arguments(__doc__, __file__)
    torch.manual_seed(0)
    names, train, test, train_labels, test_labels = load()
    model = Network(len(names))
    with torch.no_grad():
        before = model.components(train)

    optimiser = torch.optim.Adam(
        [{"params": [model.gain, model.bias]}, {"params": model.head.parameters(), "lr": 0.1}], 0.02
    )
    losses = []
    for _ in (bar := trange(3 if arguments.quick else 120, desc="sparse PCA")):
        logits = model(train, model.components(train))
        loss = torch.nn.functional.binary_cross_entropy_with_logits(logits, train_labels)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
        bar.set_postfix(loss=f"{loss:.3f}", refresh=False)

    with torch.no_grad():
        after = model.components(train)
        scores = model(test, after)
    print(f"\nThe components use {after.any(1).sum()} of {len(names)} measurements", end=" ")
    print(f"({before.any(1).sum()} before training).")
    is_right = (scores > 0) == test_labels
    print(f"{is_right.sum()} of {len(test)} held-out tumours are right.")
    loadings = {"before": before.norm(dim=1), "after": after.norm(dim=1)}
    save(plot(losses, names, loadings, scores, test_labels), arguments.out)
    return {"losses": losses, "component": after, "accuracy": is_right.float().mean()}


if __name__ == "__main__":
    main()
