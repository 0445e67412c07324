// One period of a square lattice of round rods, whose radius is a fifth of the period.
SetFactory("OpenCASCADE");
Disk(1) = {0.5, 0.5, 0, 0.2};
Rectangle(2) = {0, 0, 0, 1, 1};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }
Physical Surface("rod", 1) = {1};
Physical Surface("matrix", 2) = {2};
// Opposite sides must have the same mesh.
e = 1e-3;
left() = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
right() = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
Periodic Curve{right()} = {left()} Translate{1, 0, 0};
bottom() = Curve In BoundingBox{-e, -e, -e, 1 + e, e, e};
top() = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
Periodic Curve{top()} = {bottom()} Translate{0, 1, 0};
Mesh.ElementOrder = 2;
Mesh.MeshSizeMax = 0.08;
