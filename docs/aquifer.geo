// An aquifer between a river and a lake, 1000 m by 600 m, with a lens of clay and a well.
h = 120;
Point(1) = {0, 0, 0, h}; Point(2) = {1000, 0, 0, h}; Point(3) = {1000, 600, 0, h}; Point(4) = {0, 600, 0, h};
Point(5) = {350, 330, 0, h}; Point(6) = {600, 300, 0, h}; Point(7) = {620, 450, 0, h}; Point(8) = {380, 480, 0, h};
Point(9) = {780, 180, 0, h / 2}; Point(10) = {820, 180, 0, h / 2}; Point(11) = {820, 220, 0, h / 2}; Point(12) = {780, 220, 0, h / 2};
For k In {0:2}
  For j In {1:4}
    Line(4 * k + j) = {4 * k + j, 4 * k + j % 4 + 1};
  EndFor
  Curve Loop(k + 1) = {4 * k + 1:4 * k + 4};
EndFor
Plane Surface(1) = {1, 2, 3}; Plane Surface(2) = {2};
Physical Curve("river") = {4}; Physical Curve("lake") = {2}; Physical Curve("well") = {9:12};
Physical Surface("sand") = {1}; Physical Surface("clay") = {2};
