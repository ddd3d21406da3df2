"""Linear maps, Krylov methods and fused reductions."""
