// A quarter of a strip 100 mm wide with a hole of 20 mm, in metres: gmsh plate.geo -2 -order 4
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.15, 0.05};
Disk(2) = {0, 0, 0, 0.01};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-6;
Physical Surface("steel") = {3};
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 1, e};
Physical Curve("bottom") = Curve In BoundingBox{-e, -e, -e, 1, e, e};
Physical Curve("end") = Curve In BoundingBox{0.15 - e, -e, -e, 1, 1, e};
Mesh.MeshSizeFromCurvature = 16;
Mesh.MeshSizeMax = 0.02;
