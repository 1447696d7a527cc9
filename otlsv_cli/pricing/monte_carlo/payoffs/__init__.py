"""What trades pay on simulated paths."""
