"""A user's file of products. It is code, so only an explicit option may ever name it."""

import runpy
import traceback
from pathlib import Path

from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.table import BUILT_IN, PRODUCTS
from otlsv_cli.products.trade import add_product


def load_products(path: Path) -> None:
    """Run the file, and add each `Product` that it names."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the Python file that holds your products.")
    before = dict(PRODUCTS)
    try:
        names = runpy.run_path(str(path))
        for each in names.values():
            if isinstance(each, Product) and each is not BUILT_IN.get(each.name):
                add_product(each)
    except Exception as error:  # the user's code may raise anything
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        place, cause = f"{path}{''.join(lines[-1:])}", str(error).rstrip(".")
        raise InputError(f"{place}: {type(error).__name__}: {cause}.") from None
    if all(product is before.get(name) for name, product in PRODUCTS.items()):
        raise InputError(f"{path}: it declares no product. Write NAME = Product(...) in it.")
