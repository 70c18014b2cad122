"""Cut a graph in two by the semidefinite relaxation of max-cut and random-hyperplane rounding.

The relaxation gives each node a unit vector, and its value bounds every cut from above. The graph
joins nearby random points.
"""

import matplotlib.pyplot as plt
import scipy.sparse
import torch
from _common import parse_arguments, save
from matplotlib.collections import LineCollection
from tqdm import trange

from torch_ssn import functional as F


def relax(edges, n):
    """The bound max ⟨L, X⟩/4 over X ⪰ 0 with a unit diagonal, and vectors with Gram matrix X."""
    incidence = torch.eye(n)[edges[:, 0]] - torch.eye(n)[edges[:, 1]]
    laplacian = incidence.T @ incidence
    diagonal = scipy.sparse.identity(n * n, format="csr")[:: n + 1]
    solution = F.conic(-laplacian.flatten() / 4, diagonal, 1, 1, [("psd", n)])
    values, basis = torch.linalg.eigh(solution.x.view(n, n))
    return -solution.objective.item(), basis * values.relu().sqrt()


def cut_sizes(sides, edges):
    return (sides[edges[:, 0]] != sides[edges[:, 1]]).sum(0)


def plot(points, edges, side, sizes, bound):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8))
    is_cut = side[edges[:, 0]] != side[edges[:, 1]]
    for own, colour, label in ((is_cut, "0.75", "cut"), (~is_cut, "C3", "not cut")):
        left.add_collection(LineCollection(points[edges[own]].numpy(), colors=colour, label=label))
    left.scatter(*points.T, c=side, cmap="gray", edgecolors="k", zorder=2)
    left.set(title="The best rounded cut", aspect="equal")
    left.legend(loc="upper left", bbox_to_anchor=(1, 1))
    left.axis("off")
    for label, values in sizes.items():
        right.hist(values, bins=torch.arange(values.min() - 0.5, values.max() + 1), label=label)
    right.axvline(bound, color="k", label="upper bound")
    right.set(title="Cut sizes", xlabel="edges cut", ylabel="draws")
    right.legend()
    return figure


def main():
    arguments = parse_arguments(__doc__, __file__)
    torch.manual_seed(0)
    n, rounds = (15, 1) if arguments.quick else (100, 20)
    points = torch.rand(n, 2)
    edges = (torch.cdist(points, points) < 1.4 / n**0.5).triu(1).nonzero()
    bound, vectors = relax(edges, n)

    # Each random hyperplane through the origin splits the vectors, and so the nodes.
    draws = [vectors @ torch.randn(n, 500) > 0 for _ in trange(rounds, desc="rounding")]
    sides = torch.cat(draws, 1)
    rounded, tossed = cut_sizes(sides, edges), cut_sizes(torch.rand(sides.shape) < 0.5, edges)
    print(f"The best cut has {rounded.max()} of {len(edges)} edges; none has over {int(bound)}.")
    sizes = {"coin tosses": tossed, "rounded relaxation": rounded}
    save(plot(points, edges, sides[:, rounded.argmax()], sizes, bound), arguments.out)
    return {"bound": bound, **sizes}


if __name__ == "__main__":
    main()
