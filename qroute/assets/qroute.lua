-- Wireshark dissector for the QROUTE header, its port stack and link probes.
-- Try it with: tshark -X lua_script:qroute.lua -r CAPTURE -V

local qroute = Proto("qroute", "QROUTE overlay")
local probe = Proto("qroute_probe", "QROUTE link probe")

-- Offset, length and field.
local header = {
    {0, 2, ProtoField.uint16("qroute.proto_id", "Inner EtherType", base.HEX)},
    {2, 4, ProtoField.uint32("qroute.egress_router", "Egress router")},
    {6, 2, ProtoField.uint16("qroute.policy", "Policy (DSCP)")},
    {8, 4, ProtoField.uint32("qroute.elapsed_delay", "Elapsed delay (us)")},
    {12, 4, ProtoField.uint32("qroute.elapsed_jitter", "Elapsed jitter (us)")},
    {16, 4, ProtoField.uint32("qroute.elapsed_loss", "Elapsed loss (-ln(1 - p) x 1e9)")},
    {20, 2, ProtoField.uint16("qroute.version", "Table version")},
    {22, 2, ProtoField.uint16("qroute.hop_limit", "Hop limit")},
    {24, 2, ProtoField.uint16("qroute.repair_rank", "Repair rank")},
    {26, 2, ProtoField.bool("qroute.has_stack", "Has a port stack", 16, nil, 0x8000)},
    {26, 2, ProtoField.bool("qroute.on_tree", "On the default tree", 16, nil, 0x4000)},
    {26, 2, ProtoField.bool("qroute.squeezed", "Short of bandwidth", 16, nil, 0x2000)},
    {26, 2, ProtoField.uint16("qroute.priority", "Priority", base.DEC, nil, 0x1C00)},
}
local port = ProtoField.uint16("qroute.stack.port", "Stacked port")
local segment = ProtoField.uint32("qroute.stack.segment", "Next segment")
local probe_header = {
    {0, 2, ProtoField.uint16("qroute_probe.port", "Port", base.DEC, nil, 0x01FF)},
    {2, 4, ProtoField.uint32("qroute_probe.tag", "Tag")},
    {6, 4, ProtoField.uint32("qroute_probe.round", "Round")},
    {10, 8, ProtoField.uint64("qroute_probe.sent", "Sent (us)")},
}

local function declare(layout, fields)
    for _, item in ipairs(layout) do table.insert(fields, item[3]) end
    return fields
end
qroute.fields = declare(header, {port, segment})
probe.fields = declare(probe_header, {})

local function show(tree, buffer, layout)
    for _, item in ipairs(layout) do tree:add(item[3], buffer(item[1], item[2])) end
end

function qroute.dissector(buffer, info, root)
    if buffer:len() < 28 then return 0 end
    local length = buffer(26, 1):bitfield(0, 1) == 1 and 40 or 28
    if buffer:len() < length then return 0 end
    info.cols.protocol = "QROUTE"
    local tree = root:add(qroute, buffer(0, length))
    show(tree, buffer, header)
    if length == 40 then
        for i = 1, 7 do  -- the next port is in the lowest bits
            local number = buffer(28, 8):bitfield(64 - 9 * i, 9)
            if number ~= 0 then tree:add(port, buffer(28, 8), number) end
        end
        tree:add(segment, buffer(36, 4))
    end
    if buffer:len() > length then
        DissectorTable.get("ethertype"):try(buffer(0, 2):uint(), buffer(length):tvb(), info, root)
    end
end

function probe.dissector(buffer, info, root)
    if buffer:len() < 18 then return 0 end
    info.cols.protocol = "QROUTE probe"
    show(root:add(probe, buffer()), buffer, probe_header)
end

DissectorTable.get("ethertype"):add(0x88B5, qroute)
DissectorTable.get("ethertype"):add(0x88B6, probe)
