"""`model: regime`: the best treatment at each of several stages, by backward G-estimation."""
