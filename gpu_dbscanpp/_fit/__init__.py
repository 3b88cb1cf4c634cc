"""A fit of DBSCAN or DBSCAN++ on one machine, from its specification to its result."""
