// A 50-ohm microstrip with an open stub, in mm, on a board of relative permittivity 4.4.
SetFactory("OpenCASCADE");
h = 0.8; w = 1.5; stub = 8;
Box(1) = {-12, -5, 0, 24, 18, h};
Box(2) = {-12, -5, h, 24, 18, 6};
// Thin metal is a surface with no thickness.
Rectangle(101) = {-8, -w / 2, h, 16, w};
Rectangle(102) = {-w / 2, 0, h, w, w / 2 + stub};
BooleanUnion(103) = { Surface{101}; Delete; }{ Surface{102}; Delete; };
// A lumped port is a rectangle that bridges the gap from the ground to the strip.
Rectangle(201) = {-8, -w / 2, 0, h, w};
Rotate{{0, 1, 0}, {-8, 0, 0}, -Pi / 2}{ Surface{201}; }
copy() = Translate{16, 0, 0}{ Duplicata{ Surface{201}; } };
// This makes the sheets and the ports facets of the volumes' mesh.
BooleanFragments{ Volume{1, 2}; Delete; }{ Surface{103, 201, copy()}; Delete; }
// It also renumbers surfaces, so find them by where they are.
e = 1e-3;
strip() = Surface In BoundingBox{-8 - e, -w, h - e, 8 + e, w + stub, h + e};
Physical Volume("board", 1) = {1};
Physical Volume("air", 2) = {2};
Physical Surface("strip", 11) = {strip()};
Physical Surface("in", 12) = Surface In BoundingBox{-8 - e, -w, -e, -8 + e, w, h + e};
Physical Surface("out", 13) = Surface In BoundingBox{8 - e, -w, -e, 8 + e, w, h + e};
Physical Surface("ground", 14) = Surface In BoundingBox{-13, -6, -e, 13, 14, e};
// Cells as large as the board is thick at the strip, and 3 mm far from it.
Field[1] = Distance;
Field[1].SurfacesList = {strip()};
Field[2] = MathEval;
Field[2].F = "Min(0.8 + 0.6 * F1, 3)";
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
