"""The nodes to which ops are lowered, and the scalar programs to which nodes expand."""
