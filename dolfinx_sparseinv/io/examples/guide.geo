// A WR-90 waveguide with a dielectric plug, in mm. Only its inside is meshed.
SetFactory("OpenCASCADE");
a = 22.86; b = 10.16;
Box(1) = {0, 0, 0, a, b, 12};
Box(2) = {0, 0, 12, a, b, 6};
Box(3) = {0, 0, 18, a, b, 12};
BooleanFragments{ Volume{1}; Delete; }{ Volume{2, 3}; Delete; }
Physical Volume("air", 1) = {1, 3};
Physical Volume("plug", 2) = {2};
// A wave port is the whole flat end.
e = 1e-3;
Physical Surface("in", 11) = Surface In BoundingBox{-e, -e, -e, a + e, b + e, e};
Physical Surface("out", 12) = Surface In BoundingBox{-e, -e, 30 - e, a + e, b + e, 30 + e};
Mesh.MeshSizeMax = 4;
