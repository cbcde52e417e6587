"""A statistic is of one box, while a catalog may hold a batch of them."""

from torchfof._data.catalog import HaloCatalog


def require_one_box(catalog: HaloCatalog) -> None:
    if catalog.batch is not None and (catalog.batch != catalog.batch[:1]).any():
        raise ValueError(
            "this catalog holds a batch of clouds; select one with halos[halos.batch == k]"
        )
