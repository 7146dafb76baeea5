"""The paper: Algorithm 1, its sampling, weights and α, and the engine that `solve` borrows."""
