// A unit cube of two materials, which meet at x = 0.5.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.5, 1, 1};
Box(2) = {0.5, 0, 0, 0.5, 1, 1};
// Bodies that touch must share their facets.
BooleanFragments{ Volume{1}; Delete; }{ Volume{2}; Delete; }
Physical Volume("copper", 1) = {1};
Physical Volume("steel", 2) = {2};
Mesh.MeshSizeMin = 0.5;
Mesh.MeshSizeMax = 0.5;
