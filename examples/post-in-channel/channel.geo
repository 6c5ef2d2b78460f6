// A channel 0.4 mm wide with a round post of 0.2 mm, in metres: gmsh channel.geo -2 -order 4
SetFactory("OpenCASCADE");
Rectangle(1) = {-1e-3, -2e-4, 0, 2e-3, 4e-4};
Disk(2) = {0, 0, 0, 1e-4};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("water") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-1, -1, -1, -9e-4, 1, 1};
Physical Curve("outlet") = Curve In BoundingBox{9e-4, -1, -1, 1, 1, 1};
Physical Curve("post") = Curve In BoundingBox{-1.1e-4, -1.1e-4, -1, 1.1e-4, 1.1e-4, 1};
Mesh.MeshSizeFromCurvature = 14;
Mesh.MeshSizeMax = 1.5e-4;
