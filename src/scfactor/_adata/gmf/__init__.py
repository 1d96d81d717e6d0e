"""GMF between the objects of users and the mathematics: its inputs, fit, model, new cells and fitted values."""
