"""From blocks to a design: the draw, its record and the endline."""
