// A metal ball of radius 10 mm, with its centre 20 mm above the ground: a half section, in mm.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2000, 2000};
Disk(2) = {0, 20, 0, 10};
// Keep only x >= 0, since x is the radius.
BooleanIntersection(3) = { Surface{2}; Delete; }{ Surface{1}; };
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{3}; };
Coherence;
Physical Surface("air", 1) = {4};
Physical Surface("ball", 2) = {3};
// Cells of the third order follow the ball, and grow with the distance from it.
Mesh.ElementOrder = 3;
Field[1] = MathEval;
Field[1].F = "0.3 * Max(Sqrt(x^2 + (y - 20)^2), 10)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
