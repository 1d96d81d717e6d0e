"""NMF between the objects of users and the mathematics: its fit, its model, and tables of programs."""
