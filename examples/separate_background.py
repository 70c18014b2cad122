"""Split a film into a background under changing light and what moves in front, by robust PCA.

Each frame is one row of a matrix. The background has a low rank, and the moving part is sparse.
"""

import skimage.data
import torch
from _common import parse_arguments, save
from _pictures import panels, psnr, resized, show
from tqdm import trange

from torch_ssn import functional as F


def film(count, height, width):
    """The frames, in which a horse crosses a table, and their true backgrounds."""
    table = resized(skimage.data.coffee(), height, width).mean(-1)
    horse = resized(~skimage.data.horse() * 1.0, height // 3, width // 4) > 0.5
    time, across = torch.linspace(0, 1, count)[:, None, None], torch.linspace(-1, 1, width)
    backgrounds = table * (0.8 + 0.15 * (9 * time).sin() + 0.2 * (5 * time).cos() * across)
    frames, (h, w) = backgrounds.clone(), horse.shape
    for k in trange(count, desc="filming"):
        top, left = (height - h) * abs(2 * k - count) // count, (width - w) * k // count
        frames[k, top : top + h, left : left + w][horse] = 1.0
    return frames, backgrounds


def main():
    arguments = parse_arguments(__doc__, __file__)
    frames, backgrounds = film(*((20, 12, 16) if arguments.quick else (60, 80, 120)))
    still = F.robust_pca(frames.flatten(1), tol=1e-4).x.view_as(frames)

    figure, rows = panels(3, 3, size=3.4, aspect=1.5)
    for k, axes in zip((len(frames) * sixths // 6 for sixths in (1, 3, 5)), rows):
        show(axes[0], frames[k], f"frame {k}")
        show(axes[1], still[k], "low-rank part", backgrounds[k])
        show(axes[2], (frames[k] - still[k]).abs(), "sparse part")
    save(figure, arguments.out)
    return {"frames": psnr(frames, backgrounds), "low-rank part": psnr(still, backgrounds)}


if __name__ == "__main__":
    main()
