"""What the readers of all formats share: text, numbers, tables, trees and the builder."""
