"""Loading and showing the pictures of the imaging examples."""

import matplotlib.pyplot as plt
import skimage.transform
import torch


def resized(picture, *size):
    """A tensor in [0, 1], with any colour axis last."""
    return torch.tensor(skimage.transform.resize(picture, size, anti_aliasing=True))


def psnr(estimate, truth):
    return float(-10 * (estimate.detach() - truth).square().mean().log10())


def panels(rows, columns, size=3.0, aspect=1.0):
    extent = size * columns, (size / aspect + 0.3) * rows
    return plt.subplots(rows, columns, figsize=extent, squeeze=False)


def show(axis, picture, title, truth=None):
    axis.imshow(picture.detach().clamp(0, 1), cmap="gray", vmin=0, vmax=1)
    axis.set_title(title if truth is None else f"{title}, {psnr(picture, truth):.1f} dB", size=10)
    axis.set_axis_off()
