"""A sweep's folder: results, checkpoints, and the tables read from them."""
