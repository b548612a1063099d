"""SimOpt's test bed: its problems written for jaxgrad, and a race with its solvers."""
