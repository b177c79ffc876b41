"""A network of cells, slot by slot: reports, scheduling, interference, link adaptation and HARQ."""
