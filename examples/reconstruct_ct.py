"""Reconstruct the Shepp–Logan phantom from few angles, beside filtered back-projection."""

import skimage.data
import torch
from _common import parse_arguments, save
from _pictures import panels, psnr, resized, show
from tqdm import tqdm

import torch_ssn as ssn


def filtered_back_projection(radon, sinogram, shape):
    angles, bins = sinogram.shape
    offsets = torch.fft.fftfreq(2 * bins, 1 / (2 * bins)).round()
    ramp = torch.where(offsets % 2 == 1, -1 / (torch.pi * offsets) ** 2, 0.25 * (offsets == 0))
    filtered = torch.fft.irfft(torch.fft.rfft(sinogram, 2 * bins) * torch.fft.rfft(ramp))
    _, back_project = torch.autograd.functional.vjp(
        radon, sinogram.new_zeros(shape), filtered[:, :bins]
    )
    return back_project * torch.pi / angles


def main():
    arguments = parse_arguments(__doc__, __file__)
    size, counts = (24, [10]) if arguments.quick else (128, [18, 50])
    torch.manual_seed(0)
    phantom = resized(skimage.data.shepp_logan_phantom(), size, size)

    figure, rows = panels(len(counts), 4)
    decibels = {}
    for count, axes in zip(tqdm(counts, desc="reconstructing"), rows):
        radon = ssn.operators.Radon(torch.arange(count) * 180 / count)
        sinogram = radon(phantom)
        sinogram += 0.1 * torch.randn_like(sinogram)
        solution = ssn.functional.tv_restore(
            sinogram, 0.1, op=radon, shape=phantom.shape, bounds=(0, 1), tol=1e-4
        )
        classical = filtered_back_projection(radon, sinogram, phantom.shape)
        show(axes[0], phantom, "phantom")
        show(axes[1], sinogram / sinogram.max(), f"sinogram of {count} angles")
        axes[1].set_aspect("auto")
        show(axes[2], classical, "filtered back-projection", phantom)
        show(axes[3], solution.x, "total variation", phantom)
        decibels[count] = psnr(classical, phantom), psnr(solution.x, phantom)
    save(figure, arguments.out)
    return decibels


if __name__ == "__main__":
    main()
