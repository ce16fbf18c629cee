"""What least squares adds to the default method: one source of Hessians, and one policy."""
