"""From UFL forms to matrices and their derivatives."""
