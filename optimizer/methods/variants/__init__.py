"""Users' variants of the (1+1): the `interface` that they subclass, the `steps` that call their rules, and
the `method` that joins the two."""
