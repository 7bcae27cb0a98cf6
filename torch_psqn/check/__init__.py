"""`python -m torch_psqn check`: what is installed, whether it is right, and how fast it is."""
