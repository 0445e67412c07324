// The cross-section of a 50-ohm microstrip in a box, in mm.
SetFactory("OpenCASCADE");
h = 0.8; w = 1.5;
Rectangle(1) = {-20, 0, 0, 40, h};
Rectangle(2) = {-20, h, 0, 40, 20};
// In a plane, thin metal is a curve.
Point(101) = {-w / 2, h, 0};
Point(102) = {w / 2, h, 0};
Line(101) = {101, 102};
BooleanFragments{ Surface{1, 2}; Delete; }{ Curve{101}; Delete; }
Physical Surface("board", 1) = {1};
Physical Surface("air", 2) = {2};
Physical Curve("strip", 11) = Curve In BoundingBox{-w, h / 2, -1, w, 2 * h, 1};
Mesh.MeshSizeMax = 3;
