"""The loss and the constraints as one smooth program, with its sparse derivatives."""
