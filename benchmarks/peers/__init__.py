"""Other solvers, called natively. Each imports its package only when it is used."""
