"""Run the closure once and note its ATen ops. All private names of torch are here."""
