"""Information, standard errors and verification: autodiff over the contract."""
