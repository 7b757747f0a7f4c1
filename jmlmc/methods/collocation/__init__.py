"""Multi-index stochastic collocation: sparse grids in the inputs and the meshes together."""
