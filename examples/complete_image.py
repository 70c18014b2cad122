"""Fill in a colour picture from 30% of its values, as a tensor of low tubal rank."""

import skimage.data
import torch
from _common import parse_arguments, save
from _pictures import panels, psnr, resized, show
from tqdm import tqdm

from torch_ssn import functional as F


def main():
    arguments = parse_arguments(__doc__, __file__)
    torch.manual_seed(0)
    picture = resized(skimage.data.rocket(), *((24, 36) if arguments.quick else (160, 240)))
    seen = torch.rand_like(picture) < 0.3
    noisy = picture + 0.02 * torch.randn_like(picture)

    def by_channel():
        channels = F.matrix_completion(noisy.movedim(-1, 0), seen.movedim(-1, 0), 0.1, tol=1e-4)
        return channels.x.movedim(0, -1)

    def jointly(**options):
        return F.tensor_completion(noisy, seen, 0.2, bound=1.0, tol=1e-4, **options).x

    methods = {
        "each channel alone": by_channel,
        "tensor": jointly,
        "tensor, corrected": lambda: jointly(correction="auto"),
    }
    estimates = {title: method() for title, method in tqdm(methods.items(), desc="completing")}
    figure, (axes,) = panels(1, 5, size=3.4, aspect=1.5)
    show(axes[0], picture, "original")
    show(axes[1], noisy * seen, "30% of the values")
    for axis, (title, estimate) in zip(axes[2:], estimates.items()):
        show(axis, estimate, title, picture)
    save(figure, arguments.out)
    estimates["mean in the gaps"] = noisy.where(seen, noisy[seen].mean())
    return {title: psnr(estimate, picture) for title, estimate in estimates.items()}


if __name__ == "__main__":
    main()
