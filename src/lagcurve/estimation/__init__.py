"""`estimate`, which joins the layers: its arguments, its need for memory, and what a resumed run must match."""
