"""Reading FX smiles quoted by delta. Internal."""
