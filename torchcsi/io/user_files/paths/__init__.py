"""Files that hold propagation paths, from channel models and ray tracers."""
