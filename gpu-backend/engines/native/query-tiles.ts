/**
 * Cuts a step's queries into the tiles that attention computes. Sequences whose caches are mostly
 * the same pages share tiles, so that those pages are read once for all of a tile's queries.
 */
import { sum } from "../../../core/util/statistics.ts";
import { PANEL, TILE_ROWS } from "./bindings.ts";
import type { BlockTable } from "./paged-cache.ts";

export interface TiledSequence {
  table: BlockTable;
  /** How many queries it has for each KV head. */
  queries: number;
}

export interface QueryTile<S> {
  runs: { sequence: S; firstQuery: number; queries: number }[];
  /** How many full pages the runs' caches begin with in common. */
  sharedPages: number;
}

export function cutIntoTiles<S extends TiledSequence>(sequences: readonly S[]): QueryTile<S>[] {
  const groups: S[][] = [];
  for (const sequence of sequences.toSorted((a, b) => comparePages(a.table, b.table))) {
    const group = groups.at(-1);
    if (group && sharesMostPages(group.at(-1)!.table, sequence.table)) group.push(sequence);
    else groups.push([sequence]);
  }
  return groups.flatMap(cutGroup);
}

/** Tiles are of near-equal size, because a small one takes nearly as long as a full one. */
function cutGroup<S extends TiledSequence>(group: readonly S[]): QueryTile<S>[] {
  const total = sum(group.map(({ queries }) => queries));
  const size = Math.ceil(total / Math.ceil(total / TILE_ROWS));
  const tiles: QueryTile<S>[] = [];
  let room = 0;
  for (const sequence of group) {
    for (let firstQuery = 0; firstQuery < sequence.queries; ) {
      if (room === 0) {
        tiles.push({ runs: [], sharedPages: countFullPages(sequence.table) });
        room = size;
      }
      const tile = tiles.at(-1)!;
      const before = tile.runs.at(-1)?.sequence.table;
      if (before)
        tile.sharedPages = Math.min(tile.sharedPages, countSharedPages(before, sequence.table));
      const queries = Math.min(room, sequence.queries - firstQuery);
      tile.runs.push({ sequence, firstQuery, queries });
      firstQuery += queries;
      room -= queries;
    }
  }
  return tiles;
}

function sharesMostPages(a: BlockTable, b: BlockTable): boolean {
  return 2 * countSharedPages(a, b) > Math.max(a.pages.length, b.pages.length);
}

/** Puts caches with a common prefix next to each other. */
function comparePages(a: BlockTable, b: BlockTable): number {
  const shared = countSharedPages(a, b);
  return (a.pages[shared] ?? -1) - (b.pages[shared] ?? -1);
}

function countSharedPages(a: BlockTable, b: BlockTable): number {
  const most = Math.min(countFullPages(a), countFullPages(b));
  let count = 0;
  while (count < most && a.pages[count] === b.pages[count]) count++;
  return count;
}

function countFullPages({ length }: BlockTable): number {
  return Math.floor(length / PANEL);
}
