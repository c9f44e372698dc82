"""How sure a refined fit is."""
