"""A batch of games as a differentiable layer: Newton's method in torch, and implicit differentiation."""
