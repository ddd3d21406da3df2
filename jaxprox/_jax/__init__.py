"""Everything that leans on JAX's insides. Each piece has a test that fails when JAX changes."""
