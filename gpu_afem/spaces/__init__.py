"""Reference elements, numbering, prolongation and finite element functions."""
