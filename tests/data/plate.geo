// The source of plate*.msh: gmsh plate.geo -2 -format msh41 (or msh22), with -bin for *_binary.
Point(1) = {0, 0, 0, 0.6}; Point(2) = {1, 0, 0, 0.6}; Point(3) = {3, 0, 0, 0.6};
Point(4) = {3, 1, 0, 0.6}; Point(5) = {1, 1, 0, 0.6}; Point(6) = {0, 1, 0, 0.6};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Curve("inside", 1) = {6};
Physical Curve("außen", 2) = {3};
Physical Curve("joint", 3) = {7};
Physical Curve(7) = {3, 6};
Physical Surface("brick", 1) = {1};
Physical Surface("foam", 2) = {2};
Physical Surface("whole plate", 3) = {1, 2};
