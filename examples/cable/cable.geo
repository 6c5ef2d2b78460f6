// A coaxial cable whose wire lies 0.5 mm off centre, in metres: gmsh cable.geo -2 -order 4
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 0.0015};
Circle(2) = {0.0005, 0, 0, 0.00045};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Surface("polyethylene") = {1};
Physical Curve("screen") = {1};
Physical Curve("wire") = {2};
Mesh.MeshSizeFromCurvature = 14;
