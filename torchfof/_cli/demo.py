"""`torchfof demo`: finds, differentiates and draws the haloes of the sample snapshot."""

from argparse import Namespace

from torchfof._cli.common import check_outputs, check_picture, device_named, print_largest
from torchfof._finders.friends import find_halos
from torchfof._io.catalogs.catalog_file import save_catalog
from torchfof._io.snapshots.sample import SAMPLE, sample_snapshot
from torchfof._pictures import draw_catalog


def run(options: Namespace) -> None:
    check_outputs([options.output, options.plot], [SAMPLE])
    snapshot = sample_snapshot(device=device_named(options.device))
    print(f"A GADGET-4 snapshot at z = 0: {len(snapshot)} particles in {snapshot.box_size} Mpc/h")

    positions = snapshot.positions.requires_grad_()
    catalog = find_halos(snapshot)
    print(f"\n{len(catalog)} haloes of 20 members or more at b = 0.2. The largest:")
    print_largest(catalog)

    radius = catalog.rms_radius.mean()
    radius.backward()
    assert positions.grad is not None
    print(f"\nTheir mean RMS radius is {radius.item():.4f} Mpc/h. Back-propagated, it reaches")
    print(f"{positions.grad.any(1).sum().item()} particles; norm {positions.grad.norm():.4f}.")

    save_catalog(catalog, options.output)
    print(f"\nWrote the catalog to {options.output}")
    check_picture(options.plot)
    draw_catalog(catalog, positions, snapshot.spacing, options.plot)
    print(f"Wrote the picture to {options.plot}")
