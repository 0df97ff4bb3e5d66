"""Users' problems and optimizers: finding their code, running it, and seeing what it depends on."""
